"""What makes a chain an epidemic: who is susceptible, what a case is, and when it is over. No solver knows this."""
