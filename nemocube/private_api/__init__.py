"""What nemocube uses of other libraries beyond their public interface, in one small module for each.

Look here first when a new release of one of them breaks something.
"""
