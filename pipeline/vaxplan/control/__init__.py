"""The best policy for a campaign."""
