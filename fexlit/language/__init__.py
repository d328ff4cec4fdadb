"""From text to expressions: tokens, the parser, and what names mean."""
