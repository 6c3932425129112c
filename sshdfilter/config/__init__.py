"""Reads an sshdfilterrc."""
