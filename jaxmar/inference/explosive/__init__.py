"""Tests of an explosive root, which date bubbles (Phillips, Shi and Yu 2015)."""
