"""The submodels of a formula: its terms as objects, with what each one needs beside it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import formulaic
import pandas as pd

from bayesmix.formula.expressions import resolve, unaliased
from bayesmix.formula.parsing import Formula, RandomTerm
from bayesmix.formula.recipe import fixed_part, linear_part
from bayesmix.support.messages import unknown

Choice = frozenset[str]


class Term(NamedTuple):
    """Something that a model may have or lack. It needs all of ``needs``, and two of ``needs_two`` if there are any."""

    name: str
    needs: frozenset[str] = frozenset()
    needs_two: frozenset[str] = frozenset()

    def is_allowed(self, chosen: Choice) -> bool:
        return self.needs <= chosen and (not self.needs_two or len(self.needs_two & chosen) >= 2)


class _Bar(NamedTuple):
    term: RandomTerm
    effects: dict[str, str]  # the text of each effect, by the name of its Term
    correlation: str | None


class Submodels:
    """The given formula is the largest model. Its intercept, its offsets and the terms to keep are in all of them."""

    def __init__(self, formula: Formula, data: pd.DataFrame, keep: Sequence[str]) -> None:
        self._formula = formula
        self._columns = list(data.columns)
        fixed = self._parse(fixed_part(formula, data))
        self._has_intercept = fixed.pop("1", None) is not None
        self._fixed = list(fixed)
        terms = [Term(name, _below(factors, fixed)) for name, factors in fixed.items()]
        self._smooths = {term.text: term for term in formula.smooths}
        terms += [
            Term(name, frozenset(self._parse(f"0 + {linear_part(term, data) or 0}")) & set(fixed))
            for name, term in self._smooths.items()
        ]
        self._bars = []
        for term in (term for term in formula.random if not term.is_implied):
            effects = self._parse(term.effects)
            group = ":".join(term.group)
            names = {text: f"{text} | {group}" for text in effects}
            for text, factors in effects.items():
                # A slope needs its bar's intercept, and the fixed effect that it varies around.
                same = {name for name, own in fixed.items() if own == factors}
                terms.append(Term(names[text], frozenset({names[lower] for lower in _below(factors, effects)} | same)))
            correlation = f"corr({term.effects} | {group})" if term.correlated and len(effects) > 1 else None
            terms += [Term(correlation, needs_two=frozenset(names.values()))] if correlation else []
            self._bars.append(_Bar(term, {name: text for text, name in names.items()}, correlation))
        self.terms = {term.name: term for term in terms}
        self.smallest = self._closure(keep)
        self.largest = frozenset(self.terms)
        self.varies_fixed = bool(set(self._fixed) - self.smallest)

    def _parse(self, text: str) -> dict[str, frozenset[str]]:
        """Each term's text, and its factors. The intercept has none."""
        found = {}
        for term in formulaic.Formula(resolve(text, self._columns, is_expression=False).text):
            factors = [
                f"`{f.expr}`" if f.expr in self._columns and not f.expr.isidentifier() else unaliased(f.expr)
                for f in term.factors
            ]
            found[":".join(factors)] = frozenset(factors) - {"1"}
        return found

    def _closure(self, names: Sequence[str]) -> Choice:
        chosen: set[str] = set()
        for name in names:
            if name not in self.terms:
                raise ValueError(unknown("term to keep", name, self.terms))
            term = self.terms[name]
            chosen |= {name} | self._closure([*term.needs, *term.needs_two])
        return frozenset(chosen)

    def is_valid(self, chosen: Choice) -> bool:
        return self.smallest <= chosen and all(self.terms[name].is_allowed(chosen) for name in chosen)

    def subsets(self) -> Iterator[Choice]:
        """Every valid choice. A term comes after all that it needs."""
        terms = list(self.terms.values())

        def extend(chosen: Choice, position: int) -> Iterator[Choice]:
            if position == len(terms):
                yield chosen
                return
            if terms[position].name not in self.smallest:
                yield from extend(chosen, position + 1)
            if terms[position].is_allowed(chosen):
                yield from extend(chosen | {terms[position].name}, position + 1)

        return extend(frozenset(), 0)

    def neighbours(self, chosen: Choice, *, adding: bool, dropping: bool) -> list[Choice]:
        """The choices one step away. A correlation goes with the effect whose loss leaves it nothing to join."""
        found = [chosen | {name} for name in self.terms if adding and name not in chosen]
        for name in (name for name in self.terms if dropping and name in chosen):
            rest = chosen - {name}
            found.append(frozenset(n for n in rest if not self.terms[n].needs_two or self.terms[n].is_allowed(rest)))
        return [choice for choice in found if self.is_valid(choice)]

    def formula(self, chosen: Choice) -> str:
        parts = [name for name in [*self._fixed, *self._smooths] if name in chosen]
        if not (parts and self._has_intercept):
            parts.insert(0, "1" if self._has_intercept else "0")
        parts += [f"offset({text})" for text in self._formula.offsets]
        for term, effects, correlation in self._bars:
            if texts := [text for name, text in effects.items() if name in chosen]:
                is_split = not term.correlated or (
                    correlation is not None and correlation not in chosen and len(texts) > 1
                )
                group = ":".join(name if name.isidentifier() else f"`{name}`" for name in term.group)
                parts.append(
                    f"({' + '.join(texts if '1' in texts else ['0', *texts])} {'||' if is_split else '|'} {group})"
                )
        response = self._formula.response
        trials = self._formula.trials
        if self._formula.status:
            response = f"censored({response}, {self._formula.status})"
        return f"{response if trials is None else f'p({response}, {trials})'} ~ {' + '.join(parts)}"


def _below(factors: frozenset[str], terms: dict[str, frozenset[str]]) -> frozenset[str]:
    return frozenset(name for name, own in terms.items() if own < factors)
