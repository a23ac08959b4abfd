"""The member sites: who they are, what they may claim, and which of their packets are let in."""
