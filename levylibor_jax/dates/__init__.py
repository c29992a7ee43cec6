"""Labels, calendars, schedules, day counts, indices and their fixings."""
