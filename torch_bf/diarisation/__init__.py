"""Who speaks when: classes in each window, linked into talkers, who are then sought in all."""
