"""Everything that a search keeps on disk, the versions of those formats, and the migrations between them.

- A *checkpoint file* (`files`) holds named arrays. `evojit.save` (`states`) and a traced search write one.
- A *journal* (`journal`) holds the `trials` of a search on the host, with one line for each change.
- A *snapshot* (`snapshots`) caches the state of such a search's strategy beside the journal.

`reading` gets the trials from a folder of either kind, and `locks` lets several processes share a folder.
"""
