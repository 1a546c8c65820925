"""Times are counted in any calendar by `calendars`, and read from text by `parsing`."""
