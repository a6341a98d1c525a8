"""What a user does besides running: fitting a cell, describing a file, replaying and watching."""
