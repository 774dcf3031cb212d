"""From a real series of counts to a fitted scenario, and to today's advice."""
