"""The one reader of a user's tables: of networks, of series and of controls."""
