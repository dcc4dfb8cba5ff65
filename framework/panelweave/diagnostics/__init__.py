"""The Diagnostic interface, and the refits that checks share."""
