"""Co-factorization: spectrograms that share bases, with activations coupled by a penalty."""
