"""A MkDocs hook that adds what lies outside docs/: the README as the home page, and the notebooks to download."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for path in [*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("notebooks/data/*.csv")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    """Links are written for the repository. The site has the README, the pages and notebooks/ in one folder."""
    for written, meant in [("docs/", ""), ("../notebooks/", "notebooks/"), ("../README.md", "index.md")]:
        markdown = markdown.replace(f"]({written}", f"]({meant}")
    return markdown
