"""The private network's kernel side: namespaces, shaped links and delays."""
