"""Files that hold several tables, one under the other."""

from dataclasses import replace
from itertools import groupby

from airobe_core.tables import words
from airobe_core.tables.formats import key
from airobe_core.tables.matching import BLOCK, dated_columns
from airobe_core.tables.sheet import Sheet, is_wordy
from airobe_core.tables.times import is_remark


def joined_blocks(sheet: Sheet) -> Sheet:
    """As one table, without the titles, headers and totals in between.

    Blocks are matched by their headers, and a last column names each row's block by its title.
    """
    dated = dated_columns(sheet)
    if not dated:
        return sheet
    time, count = dated[0], len(sheet.lines)
    odd = [row for row, cell in enumerate(sheet.columns[time]) if not cell[:1].isdigit() and is_remark(cell)]
    blocks = [(0, sheet.header, sheet.titles)]
    dropped: set[int] = set()
    remarks = list(sheet.remarks)
    for _, pairs in groupby(enumerate(odd), lambda pair: pair[1] - pair[0]):
        run = [row for _, row in pairs]
        rows = [sheet.row(row) for row in run]
        head = next((n for n, cells in enumerate(rows) if _is_header(cells, sheet.header, time)), None)
        if run[-1] == count - 1 and head is None:
            break  # a footer
        if head is not None and _units_agree(rows[head + 1 :], sheet):
            blocks.append((run[0], rows[head], [cells for cells in rows[:head] if not _is_total(cells)]))
            dropped.update(run)
        elif totals := [row for row, cells in zip(run, rows, strict=True) if _is_total(cells)]:
            remarks.append("rows of totals are left out")
            dropped.update(totals)
        elif head is None and _follows_a_blank(sheet, run[0]) and any(map(is_wordy, rows)):
            remarks.append(f"another table, from line {sheet.lines[run[0]]} on, is left out")
            dropped.update(range(run[0], count))
            break
    if not dropped:
        return sheet
    sheet = _aligned(sheet, blocks) if len(blocks) > 1 else sheet
    return replace(sheet, remarks=remarks).only_rows([row for row in range(count) if row not in dropped])


def _is_header(cells: list[str], header: list[str], time: int) -> bool:
    return cells == header or (bool(header[time]) and key(cells[time]) == key(header[time]))


def _units_agree(rows: list[list[str]], sheet: Sheet) -> bool:
    """A block in other units than the first must not be read in those of the first."""
    return all(cell in units for cells in rows for cell, units in zip(cells, sheet.units, strict=True))


def _is_total(cells: list[str]) -> bool:
    return any(words.says(words.TOTAL, word) for cell in cells for word in cell.split()[:2])


def _follows_a_blank(sheet: Sheet, row: int) -> bool:
    return row > 0 and (sheet.lines[row] > sheet.lines[row - 1] + 1 or not any(sheet.row(row)))


def _aligned(sheet: Sheet, blocks: list[tuple[int, list[str], list[list[str]]]]) -> Sheet:
    count = len(sheet.lines)
    header, columns, labels = list(sheet.header), [[""] * count for _ in sheet.header], []
    titles = [[cell for row in rows for cell in row if cell] for _, _, rows in blocks]
    ends = [first for first, _, _ in blocks[1:]] + [count]
    for number, ((first, names, _), end) in enumerate(zip(blocks, ends, strict=True)):
        for index, name in enumerate(names):
            keys = [key(each) for each in header]
            if key(name) not in keys:
                header.append(name)
                columns.append([""] * count)
            target = index if keys[index] == key(name) else [*keys, key(name)].index(key(name))
            columns[target][first:end] = sheet.columns[index][first:end]
        other = titles[number - 1]
        own = [cell for cell in titles[number] if cell not in other]
        # Above the first block are the file's own titles too.
        labels += [own[-1] if own else f"{BLOCK} {number + 1}"] * (end - first)
    units = sheet.units + [""] * (len(header) + 1 - len(sheet.units))
    return replace(sheet, header=[*header, BLOCK], columns=[*columns, labels], units=units)
