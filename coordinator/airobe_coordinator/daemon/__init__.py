"""The coordinator as a process: its loop, the services around it, and the check of its connections."""
