//! Why a command did not succeed.

use attrium_model::Problem;

#[derive(Debug)]
pub enum Failure {
    /// The project, or the world around it, is not as it should be.
    Check(Vec<Problem>),
    /// The command was used wrongly.
    Usage(Problem),
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Check(vec![problem])
    }
}

impl From<Vec<Problem>> for Failure {
    fn from(problems: Vec<Problem>) -> Self {
        Self::Check(problems)
    }
}

impl Failure {
    pub fn into_problems(self) -> Vec<Problem> {
        match self {
            Self::Check(problems) => problems,
            Self::Usage(problem) => vec![problem],
        }
    }
}
