"""What finds each kind of proof. A folder here has its checker in the folder of the same name in `certify/checker`."""
