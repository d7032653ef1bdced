"""From long rows to arrays with a row for each unit."""
