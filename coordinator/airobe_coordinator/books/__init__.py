"""The books: what each site measured, the terms that held at the time, and the bills that follow."""
