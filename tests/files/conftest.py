import pytest

from svymix import read_table


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read it as a table."""

    def write_and_read(content, name="sample.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read


@pytest.fixture
def saved(tmp_path):
    """The bytes of a table in the format that a file ending names."""
    import pyreadstat

    def save(table, ending, **options):
        path = tmp_path / f"saved.{ending}"
        if ending == "csv":
            table.to_csv(path, index=False, **options)
        elif ending == "xlsx":
            table.to_excel(path, index=False, **options)
        elif ending == "parquet":
            table.to_parquet(path, **options)
        elif ending == "dta":  # pandas keeps single precision, and pyreadstat does not
            table.to_stata(path, write_index=False, **{"version": 118, **options})
        else:
            write = {"sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}[ending]
            write(table, path, **options)
        content = path.read_bytes()
        path.unlink()
        return content

    return save
