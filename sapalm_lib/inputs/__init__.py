"""The one way in for data: whatever a user passes as A becomes a checked, labelled matrix."""
