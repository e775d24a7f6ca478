"""Many runs from one config, and the tables made from them."""
