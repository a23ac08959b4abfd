"""Servers, samples and waits that tests share."""
