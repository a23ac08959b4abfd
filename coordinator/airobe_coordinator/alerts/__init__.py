"""Telling the operator of trouble, once when it starts and once when it ends."""
