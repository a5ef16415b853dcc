//! The contents of a credentials or certificate file, with the name that errors give it.

/// A file as it was read, or the error from reading it.
#[derive(Clone, PartialEq)]
pub struct LoadedFile {
    /// The file's flag and path.
    pub name: String,
    pub contents: Result<String, String>,
}

impl LoadedFile {
    /// Parses the contents. An error starts with the file's name.
    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
        let parsed = self.contents.as_deref().map_err(String::clone).and_then(parse);
        parsed.map_err(|error| format!("{}: {error}", self.name))
    }
}
