"""CSV tables of pairs and of capacities, as spreadsheets save them."""
