"""Results for people: terminal output, CSV, the HTML report and its plots."""
