"""One self-contained HTML page that explains a set of estimates."""
