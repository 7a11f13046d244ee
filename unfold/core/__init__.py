"""What every other package stands on: errors, records, random draws and learnable scalars."""
