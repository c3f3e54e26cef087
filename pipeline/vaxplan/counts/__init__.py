"""From an agency's file to the counts that are fitted."""
