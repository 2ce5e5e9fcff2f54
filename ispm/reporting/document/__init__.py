"""The assessment document: its content, and how that is written for Word, Quarto and the web."""
