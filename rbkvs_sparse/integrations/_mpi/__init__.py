"""The ranks of a communicator as one more linear map. Every rank takes every branch alike."""
