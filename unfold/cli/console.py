"""Tables on the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from unfold.evaluation.display import summary
from unfold.evaluation.tables import Row


def print_table(table: Table) -> None:
    """Print at full width: a number that is cut short or wrapped would be misread."""
    width = Console(width=1000).measure(table).maximum
    Console(width=max(width, 40), highlight=False).print(table)


def print_results(rows: list[Row]) -> None:
    table, (heads, *lines) = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True), summary(rows)
    for index, name in enumerate(heads):
        table.add_column(name, justify="right" if index else "left")
    for line in lines:
        table.add_row(*map(Text, line))
    print_table(table)
