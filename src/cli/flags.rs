//! The kinds of flag that the commands share.

use clap::{Arg, ArgAction, ValueHint};

/// A flag with a value. The value's name tells a shell what to complete.
pub fn flag(name: impl Into<String>, value_name: &'static str) -> Arg {
    let hint = match value_name {
        "FILE" => ValueHint::FilePath,
        "FOLDER" => ValueHint::DirPath,
        "SOURCE" => ValueHint::AnyPath,
        _ => ValueHint::Other,
    };
    let name = name.into();
    Arg::new(name.clone()).long(name).value_name(value_name).value_hint(hint)
}

/// A flag without a value.
pub fn switch(name: &'static str) -> Arg {
    Arg::new(name).long(name).action(ArgAction::SetTrue)
}
