"""Writing and watching a deployment: certificates, accounts and every program's configuration."""
