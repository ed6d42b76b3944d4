"""Says which constraints conflict."""
