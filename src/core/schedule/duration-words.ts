const SMALL = (
  'zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen ' +
  'sixteen seventeen eighteen nineteen'
).split(' ');
const TENS = 'twenty thirty forty fifty sixty seventy eighty ninety'.split(' ');

const UNDER_100 = `(?:(?:${TENS.join('|')})(?:[ -](?:${SMALL.slice(1, 10).join('|')}))?|${SMALL.join('|')})\\b`;
const NUMBER = new RegExp(
  `(?<![\\d.] ?)\\b(?:(?:a|${UNDER_100}) hundred(?: (?:and )?${UNDER_100})?|${UNDER_100}|an?(?= ))`,
  'gi',
);

/** Rewrites the amounts that are spelled out: `an hour and a half` becomes `1.5 hour`. */
export function withDigits(text: string): string {
  return text
    .replace(/\b(?:a )?half (?:an? )?(?=[a-z])/gi, (half, at: number) =>
      /\band $/i.test(text.slice(0, at)) ? half : '0.5 ',
    )
    .replace(/\b(?:a )?quarter (?:of )?an hour/gi, '15 minutes')
    .replace(NUMBER, (words) => String(words.toLowerCase().split(/[ -]/).reduce(add, 0)))
    .replace(/(?<![\d.])(\d+) and 1 half (?=[a-z])/gi, '$1.5 ')
    .replace(/(?<![\d.])(\d+)( ?[a-z]+) and 1 half$/i, '$1.5$2');
}

function add(sum: number, word: string): number {
  if (word === 'hundred') return sum * 100;
  if (word === 'a' || word === 'an') return 1;
  if (TENS.includes(word)) return sum + 20 + 10 * TENS.indexOf(word);
  return sum + Math.max(0, SMALL.indexOf(word));
}
