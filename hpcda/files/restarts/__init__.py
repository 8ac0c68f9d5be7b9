"""Members' restart files as models write them: the state that they hold, read and changed."""

from hpcda.files.restarts.description import space_of_files, template_of
from hpcda.files.restarts.member import Member, open_member
from hpcda.space.filed import FileSpace

__all__ = ["FileSpace", "Member", "open_member", "space_of_files", "template_of"]
