"""Running committed requests on the application, at most once and alike on every replica."""
