"""One file format a module, each giving or taking tiles."""
