const SMALL = (
  'zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen ' +
  'sixteen seventeen eighteen nineteen'
).split(' ');
const TENS = 'twenty thirty forty fifty sixty seventy eighty ninety'.split(' ');

const UNDER_100 = `(?:(?:${TENS.join('|')})(?:[ -](?:${SMALL.slice(1, 10).join('|')}))?|${SMALL.join('|')})\\b`;
/** Keeps an amount from beginning in the middle of a number, or directly after one. */
const NOT_AFTER_NUMBER = '(?<![\\d.] ?)';
const NUMBER = new RegExp(
  `${NOT_AFTER_NUMBER}\\b(?:(?:a|${UNDER_100}) hundred(?: (?:and )?${UNDER_100})?|${UNDER_100})`,
  'gi',
);
const ARTICLE = new RegExp(`${NOT_AFTER_NUMBER}\\ban?(?= )`, 'gi');

const DENOMINATORS: Record<string, number> = {
  half: 2,
  third: 3,
  quarter: 4,
  fourth: 4,
  fifth: 5,
  sixth: 6,
  eighth: 8,
  tenth: 10,
};
const WHOLE = '(?<![\\d.])(\\d+|\\ban?\\b)';
/** Captures a numerator, which may be missing, and the word for the denominator. */
const FRACTION = `(?:${WHOLE}[ -])?\\b(${Object.keys(DENOMINATORS).join('|')})s?\\b`;
/** As in `an hour and a quarter`. No unit follows, so the fraction is of the unit before it. */
const AFTER_UNIT = new RegExp(
  `${WHOLE}( ?[a-z]+\\.?),? and ${FRACTION}(?=\\.?$|,| and | \\d)`,
  'gi',
);
/** As in `two and a half hours`. */
const AFTER_WHOLE = new RegExp(
  `(?<![\\d.])(\\d+)[ -]and[ -]${FRACTION}[ -](?!of |an? )(?=[a-z])`,
  'gi',
);
/** As in `three quarters of an hour`, `half a day` and `a quarter-hour`. */
const BEFORE_UNIT = new RegExp(
  `${FRACTION}( of (?:an?|1) | an? |[ -])(?!(?:and|past|to)\\b)([a-z]+)`,
  'gi',
);
/** As in `1½ hours`. */
const SIGN = /(?<![\d.])(?:(\d+) ?)?([¼-¾⅐-⅞])(?: of)?(?: an?(?= ))?/gi;

/** Rewrites the amounts that are spelled out: `an hour and a half` becomes `1.5 hour`. */
export function withDigits(text: string): string {
  return text
    .replace(/ ?& ?/g, ' and ')
    .replace(NUMBER, (words) => String(words.toLowerCase().split(/[ -]/).reduce(add, 0)))
    .replace(SIGN, (_all, whole: string | undefined, sign: string) => {
      const [top, bottom] = sign.normalize('NFKC').split('\u2044');
      return String(Number(whole ?? 0) + Number(top) / Number(bottom));
    })
    .replace(AFTER_WHOLE, (all, whole: string, top: string | undefined, word: string) => {
      const fraction = properFraction(top, word);
      return fraction ? `${Number(whole) + fraction} ` : all;
    })
    .replace(
      AFTER_UNIT,
      (all, whole: string, unit: string, top: string | undefined, word: string) => {
        const fraction = properFraction(top, word);
        return fraction ? `${amountOf(whole) + fraction}${unit}` : all;
      },
    )
    .replace(BEFORE_UNIT, fractionOfUnit)
    .replace(ARTICLE, '1');
}

function fractionOfUnit(
  all: string,
  top: string | undefined,
  word: string,
  link: string,
  unit: string,
) {
  const fraction = properFraction(top, word);
  const isQuarter = /^quarter$/i.test(word);
  const isQuarterHour = isQuarter && /^hours?$/i.test(unit);
  // Without `of`, `a third day` may be an ordinal, and `a quarter a day` may begin with 3 months.
  const isClear =
    /^half$/i.test(word) ||
    isQuarterHour ||
    (isQuarter && link.length === 1) ||
    (/of/i.test(link) && (isQuarter || top !== undefined));
  if (!fraction || !isClear) return all;
  // Quarters of an hour become minutes, so that they can follow whole hours.
  return isQuarterHour ? `${60 * fraction} minutes` : `${fraction} ${unit}`;
}

/** Returns 0 unless the fraction is below 1, because `4 quarters` is a number of quarters. */
function properFraction(top: string | undefined, word: string): number {
  const fraction = amountOf(top ?? '1') / DENOMINATORS[word.toLowerCase()]!;
  return fraction < 1 ? fraction : 0;
}

function amountOf(digitsOrArticle: string): number {
  return /^a/i.test(digitsOrArticle) ? 1 : Number(digitsOrArticle);
}

function add(sum: number, word: string): number {
  if (word === 'hundred') return sum * 100;
  if (word === 'a') return 1;
  if (TENS.includes(word)) return sum + 20 + 10 * TENS.indexOf(word);
  return sum + Math.max(0, SMALL.indexOf(word));
}
