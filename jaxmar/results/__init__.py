"""The pandas door: fitting, selection, studies, summaries and plots."""
