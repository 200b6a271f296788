def assign_paths(p,w,o): return p
def cut_short(p,w): return []
