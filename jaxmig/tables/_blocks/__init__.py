"""The building blocks: scaling, choice, schedules, multistate tables and measures."""
