from ispm.cli import app

app(prog_name="ispm")
