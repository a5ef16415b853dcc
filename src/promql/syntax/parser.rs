//! The grammar of expressions, by recursive descent with one token of lookahead.

use super::lexer::{Lexer, Token, quote_excerpt};
use super::{
    Aggregation, Aggregator, Binary, Expr, ExprKind, Fill, Function, Grouping, MAX_HEIGHT, MAX_NESTING, Many, Operator,
    ParseResult, error_at, types,
};
use crate::model::Meter;

/// The most arguments of a call: twice the labels that a series may have. Each label name may cost work in every
/// comparison of a sort.
const MAX_ARGUMENTS: usize = 256;

/// The state of parsing one text. `selectors` and `durations` have the rest of its grammar.
pub struct Parser<'a> {
    lexer: Lexer<'a>,
    /// The token that comes next.
    pub token: Token<'a>,
    nesting: usize,
    /// How many matchers so far needed the regex engine.
    pub compiled_patterns: usize,
    pub meter: &'a Meter<'a>,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, meter: &'a Meter<'a>) -> ParseResult<Self> {
        let mut lexer = Lexer::new(text);
        Ok(Self { token: lexer.next()?, lexer, nesting: 0, compiled_patterns: 0, meter })
    }

    /// Where the next token starts.
    pub fn offset(&self) -> usize {
        self.lexer.start
    }

    pub fn advance(&mut self) -> ParseResult<Token<'a>> {
        Ok(std::mem::replace(&mut self.token, self.lexer.next()?))
    }

    /// Whether the next token is this symbol or keyword.
    pub fn peek_is(&self, wanted: &str) -> bool {
        matches!(self.token, Token::Symbol(text) | Token::Word(text) if text.eq_ignore_ascii_case(wanted))
    }

    /// Consumes the next token if it is this symbol or keyword, and returns whether it was.
    pub fn eat(&mut self, wanted: &str) -> ParseResult<bool> {
        if self.peek_is(wanted) { self.advance().map(|_| true) } else { Ok(false) }
    }

    pub fn expect(&mut self, wanted: &str, context: &str) -> ParseResult<()> {
        if self.eat(wanted)? { Ok(()) } else { self.unexpected(&format!("in {context}, expected {wanted:?}")) }
    }

    pub fn unexpected<T>(&self, context: &str) -> ParseResult<T> {
        let what = match self.token {
            Token::Word(_) => format!("identifier {}", self.lexer.quote_excerpt()),
            Token::Number(_) => format!("number {}", self.lexer.quote_excerpt()),
            Token::Duration { .. } => format!("duration {}", self.lexer.quote_excerpt()),
            Token::Text(ref text) => format!("string {}", quote_excerpt(text)),
            Token::Symbol(_) => self.lexer.quote_excerpt(),
            Token::End => "end of input".into(),
        };
        error_at(self.offset(), format!("unexpected {what} {context}").trim_end())
    }

    /// Runs `read` one level deeper, and enforces [`MAX_NESTING`]. Every recursion of the parser passes through here.
    pub fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> ParseResult<T>) -> ParseResult<T> {
        if self.nesting == MAX_NESTING {
            return error_at(self.offset(), format!("the query is nested over {MAX_NESTING} levels deep"));
        }
        self.nesting += 1;
        let result = read(self);
        self.nesting -= 1;
        result
    }

    /// Parses items with commas between them, and perhaps one after the last, up to and including `close`.
    pub fn list<T>(
        &mut self,
        close: &str,
        context: &str,
        mut item: impl FnMut(&mut Self) -> ParseResult<T>,
    ) -> ParseResult<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close)? {
            items.push(item(self)?);
            if !self.eat(",")? && !self.peek_is(close) {
                return self.unexpected(&format!("in {context}, expected \",\" or {close:?}"));
            }
        }
        Ok(items)
    }

    /// The next token, if it is an operator of at least this precedence.
    pub fn operator(&self, min_precedence: u8) -> Option<Operator> {
        let (Token::Symbol(text) | Token::Word(text)) = self.token else { return None };
        Operator::named(text).filter(|op| op.precedence() >= min_precedence)
    }

    pub fn expression(&mut self) -> ParseResult<Expr> {
        self.operations(0)
    }

    fn operations(&mut self, min_precedence: u8) -> ParseResult<Expr> {
        self.nested(|parser| {
            let mut left = parser.operand()?;
            while let Some(op) = parser.operator(min_precedence) {
                left = parser.binary(left, op)?;
            }
            Ok(left)
        })
    }

    fn binary(&mut self, left: Expr, op: Operator) -> ParseResult<Expr> {
        self.advance()?;
        let returns_bool = self.eat("bool")?;
        let matching = self.grouping("on", "ignoring")?;
        let mut many = None;
        if matching.is_some() && (self.peek_is("group_left") || self.peek_is("group_right")) {
            let is_left = self.peek_is("group_left");
            self.advance()?;
            many = Some(Many { is_left, include: if self.peek_is("(") { self.label_list()? } else { Vec::new() } });
        }
        let matching = matching.unwrap_or(Grouping { keeps_listed: false, labels: Vec::new() });
        let fill = self.fill()?;
        let right = self.operations(op.right_precedence())?;
        node(left.offset, ExprKind::Binary(Binary { op, left, right, returns_bool, matching, many, fill }))
    }

    /// Parses `fill`, or `fill_left` and `fill_right` in any order. Without a bracket after it, each names a metric.
    fn fill(&mut self) -> ParseResult<Fill> {
        if let Some(value) = self.fill_value("fill")? {
            return Ok(Fill { left: Some(value), right: Some(value) });
        }
        let left = self.fill_value("fill_left")?;
        let right = self.fill_value("fill_right")?;
        Ok(Fill { left: if left.is_some() { left } else { self.fill_value("fill_left")? }, right })
    }

    fn fill_value(&mut self, keyword: &str) -> ParseResult<Option<f64>> {
        if !(self.peek_is(keyword) && self.lexer.is_before_bracket()) {
            return Ok(None);
        }
        self.advance()?;
        self.advance()?;
        let offset = self.offset();
        let ExprKind::Number { value, .. } = *self.operand()?.kind else {
            return error_at(offset, format!("{keyword} takes a single number"));
        };
        self.expect(")", keyword).map(|()| Some(value))
    }

    fn operand(&mut self) -> ParseResult<Expr> {
        let offset = self.offset();
        let negates = self.peek_is("-");
        if !(self.eat("-")? || self.eat("+")?) {
            let primary = self.primary()?;
            return self.suffixes(node(offset, primary)?);
        }
        let inner = self.operations(Operator::Power.precedence())?;
        match *inner.kind {
            ExprKind::Number { value, is_duration } => {
                node(offset, ExprKind::Number { value: if negates { -value } else { value }, is_duration })
            }
            _ => node(offset, ExprKind::Unary { negates, inner }),
        }
    }

    fn primary(&mut self) -> ParseResult<ExprKind> {
        let number = |value| ExprKind::Number { value, is_duration: false };
        let literal = match &mut self.token {
            Token::Number(value) => number(*value),
            Token::Duration { ms } => ExprKind::Number { value: *ms as f64 / 1000.0, is_duration: true },
            Token::Text(text) => ExprKind::Text(std::mem::take(text)),
            Token::Word(word) if word.eq_ignore_ascii_case("inf") => number(f64::INFINITY),
            Token::Word(word) if word.eq_ignore_ascii_case("nan") => number(f64::NAN),
            &mut Token::Word(word) => return self.after_word(word),
            Token::Symbol("{") => return self.selector().map(ExprKind::Selector),
            Token::Symbol("(") => {
                self.advance()?;
                let inner = self.expression()?;
                return self.expect(")", "brackets").map(|()| ExprKind::Brackets(inner));
            }
            _ => return self.unexpected(""),
        };
        self.advance()?;
        Ok(literal)
    }

    /// Parses an aggregation, a call or a selector. The token after the word decides which.
    fn after_word(&mut self, word: &str) -> ParseResult<ExprKind> {
        if ["bool", "on", "ignoring", "group_left", "group_right", "atan2"].iter().any(|keyword| self.peek_is(keyword))
        {
            return self.unexpected("");
        }
        let offset = self.offset();
        self.advance()?;
        match Aggregator::named(word) {
            Some(op) if self.peek_is("(") || self.peek_is("by") || self.peek_is("without") => {
                self.aggregation(op, offset)
            }
            _ if self.peek_is("(") => match Function::named(word) {
                Some(function) => Ok(ExprKind::Call { function, args: self.arguments("function call")? }),
                None => error_at(offset, format!("unknown function with name {}", quote_excerpt(word))),
            },
            _ => self.selector_named(Some(word)).map(ExprKind::Selector),
        }
    }

    fn arguments(&mut self, context: &str) -> ParseResult<Vec<Expr>> {
        self.expect("(", context)?;
        let args = self.list(")", context, |parser| {
            let arg = parser.expression()?;
            Ok((arg, parser.peek_is(",").then(|| parser.offset())))
        })?;
        match args.last() {
            _ if args.len() > MAX_ARGUMENTS => {
                error_at(self.offset(), format!("a call has over {MAX_ARGUMENTS} arguments"))
            }
            Some(&(_, Some(comma))) => error_at(comma, "trailing commas not allowed in function call args"),
            _ => Ok(args.into_iter().map(|(arg, _)| arg).collect()),
        }
    }

    fn aggregation(&mut self, op: Aggregator, offset: usize) -> ParseResult<ExprKind> {
        let mut grouping = self.grouping("by", "without")?;
        let mut args = self.arguments("aggregation")?;
        if grouping.is_none() {
            grouping = self.grouping("by", "without")?;
        }
        let grouping = grouping.unwrap_or(Grouping { keeps_listed: true, labels: Vec::new() });
        let wanted = 1 + usize::from(op.parameter_type().is_some());
        let given = args.len();
        match args.pop() {
            Some(inner) if given == wanted => {
                Ok(ExprKind::Aggregation(Aggregation { op, grouping, parameter: args.pop(), inner }))
            }
            _ => error_at(
                offset,
                format!("wrong number of arguments for aggregate expression provided, expected {wanted}, got {given}"),
            ),
        }
    }

    fn grouping(&mut self, keeping: &str, dropping: &str) -> ParseResult<Option<Grouping>> {
        let keeps_listed = self.eat(keeping)?;
        if !keeps_listed && !self.eat(dropping)? {
            return Ok(None);
        }
        Ok(Some(Grouping { keeps_listed, labels: self.label_list()? }))
    }

    fn label_list(&mut self) -> ParseResult<Vec<String>> {
        self.expect("(", "grouping opts")?;
        self.list(")", "grouping opts", |parser| {
            let label = match &parser.token {
                Token::Word(word) => (*word).to_owned(),
                Token::Text(text) if !text.is_empty() => text.clone(),
                _ => return parser.unexpected("in grouping opts, expected label"),
            };
            parser.advance().map(|_| label)
        })
    }
}

/// Makes a node, and checks its height and types. Every node is made here.
pub fn node(offset: usize, kind: ExprKind) -> ParseResult<Expr> {
    let height = 1 + kind.children().iter().map(|child| child.height).max().unwrap_or(0);
    if height > MAX_HEIGHT {
        return error_at(offset, format!("the query has over {MAX_HEIGHT} operations that build on each other"));
    }
    Ok(Expr { value_type: types::check(&kind, offset)?, kind: Box::new(kind), offset, height })
}
