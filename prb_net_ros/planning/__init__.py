"""All that writes or checks a motion of the arm."""
