"""What import-linter's contracts leave out: they do not count imports made only for types."""

from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_even_for_types_or_within_a_function():
    graph = grimp.build_graph("fides_bft", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    TopologicalSorter(imports).prepare()  # Its error names the modules of a cycle.
