def render_report(c, r): return ""
