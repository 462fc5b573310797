//! Mutations of good input, for the parsers that are our own.

mod formats;
mod requests;
