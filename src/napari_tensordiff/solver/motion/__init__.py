"""Denoising a sequence along its motion."""
