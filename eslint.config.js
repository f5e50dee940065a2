import js from '@eslint/js';
import globals from 'globals';

export default [
  { ignores: ['target/', 'tests/fuzz/', 'web/types/'] },
  js.configs.recommended,
  { rules: { eqeqeq: 'error', 'prefer-const': 'error', 'no-var': 'error' } },
  { files: ['web/**'], languageOptions: { globals: globals.browser } },
  // Tests hand functions to the page, so both sets of names appear in them.
  { files: ['tests/**'], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
