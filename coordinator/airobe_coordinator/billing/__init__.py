"""Splitting the community's cost among its members."""
