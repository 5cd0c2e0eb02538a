"""What there is to say of each kind of result, whatever the format."""
