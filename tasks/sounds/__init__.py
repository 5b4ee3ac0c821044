"""What each sound was, and how it sounded: events, and beams on the archived samples."""
