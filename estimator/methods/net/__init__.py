"""The model of diprober-net. docs/method.md writes it out, and names the function for each formula."""
