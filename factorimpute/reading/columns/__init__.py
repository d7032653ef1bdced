"""From the user's table to named columns, with each row's unit and period."""
